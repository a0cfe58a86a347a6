# One image for the scheduler, the workers and JupyterLab. Build it from the top of the checkout:
#   docker build -f deploy/Dockerfile -t daskrp .
# Clients outside the image need the same minor version of Python.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

COPY README.md pyproject.toml /opt/daskrp/
COPY daskrp /opt/daskrp/daskrp
COPY deploy/certificates.py deploy/dask.yaml /opt/daskrp/deploy/
# COPY keeps the checkout's modes, and Dask passes over settings that it cannot read without a word.
RUN chmod -R a+rX /opt/daskrp \
    && pip install --no-cache-dir "/opt/daskrp[deploy,notebooks]" \
    && useradd --create-home --uid 1000 --user-group daskrp \
    && install -d -o daskrp -g daskrp /data \
    && install -d -o daskrp -g daskrp -m 700 /tls

COPY --chown=1000:1000 notebooks /data/notebooks

# The certificates are mounted at /tls when a container starts. Without them, nothing starts or connects.
ENV DASK_CONFIG=/opt/daskrp/deploy/dask.yaml \
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE=/tls/ca.pem \
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=/tls/scheduler.pem \
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY=/tls/scheduler.key \
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT=/tls/worker.pem \
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY=/tls/worker.key \
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=/tls/client.pem \
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=/tls/client.key

USER 1000:1000
WORKDIR /data
CMD ["daskrp", "--help"]
