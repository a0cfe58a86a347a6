# Dask settings for the scheduler and the workers of every deployment.
distributed:
  comm:
    require-encryption: true
  # No certificate is asked for over HTTP, so the routes that give out logs, call stacks and a proxy to the
  # workers are left out.
  scheduler:
    http:
      routes: [distributed.http.health, distributed.http.statics]
    dashboard:
      bokeh-application:
        # Empty means http://localhost:PORT only. The default lets any page in a browser read the dashboard.
        allow_websocket_origin: []
  worker:
    http:
      routes: [distributed.http.health]
  nanny:
    pre-spawn-environ: # Dask's own threads already use every core.
      OMP_NUM_THREADS: 1
      MKL_NUM_THREADS: 1
      OPENBLAS_NUM_THREADS: 1
