# A scheduler, workers and JupyterLab: docker compose -f deploy/compose.yaml up --build --wait
name: daskrp

x-service: &service
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - tls:/tls:ro
    - data:/data # data, notebooks and sketch stores, at the same path everywhere

services:
  certificates:
    <<: *service
    command: [python, /opt/daskrp/deploy/certificates.py, /tls]
    restart: "no"
    network_mode: none
    mem_limit: 256m
    volumes:
      - tls:/tls
      - data:/data # filled from the image once, before the others start together

  scheduler:
    <<: *service
    command: [dask, scheduler, --protocol=tls, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    mem_limit: 2g
    depends_on:
      certificates: { condition: service_completed_successfully }
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - |
          import http.client
          server = http.client.HTTPConnection("127.0.0.1:8787")
          server.request("GET", "/health")
          assert server.getresponse().status == 200
      interval: 5s
      start_period: 1m

  worker:
    <<: *service
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --nthreads=${WORKER_THREADS:-2}
      - --memory-limit=0.9 # of mem_limit, so that Dask spills and pauses before the kernel kills
      - --dashboard-address=127.0.0.1:0
      - --no-dashboard
    mem_limit: ${WORKER_MEMORY:-4g}
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      scheduler: { condition: service_healthy }

  jupyter:
    <<: *service
    command: [jupyter, lab, --ip=0.0.0.0, --port=8888, --no-browser]
    ports: ["127.0.0.1:8888:8888"]
    environment:
      DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
      DASK_DISTRIBUTED__DASHBOARD__LINK: http://localhost:8787/status
      DASKRP_STORE: /data/stores # where the notebooks keep their sketch stores
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:-} # if it is empty, Jupyter draws one and logs it
    mem_limit: ${JUPYTER_MEMORY:-4g}
    depends_on:
      scheduler: { condition: service_healthy }

volumes:
  tls:
  data:
