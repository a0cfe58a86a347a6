# A cluster for the Dask operator. It needs the Secret daskrp-tls, and your registry in `image`.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: daskrp-data # data and sketch stores, at /data in every pod
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 100Gi }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: daskrp
spec:
  podSelector:
    matchLabels: { dask.org/cluster-name: daskrp }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { dask.org/cluster-name: daskrp }
    - from:
        - podSelector:
            matchLabels: { daskrp-client: "true" }
      ports: [{ port: 8786 }]
    # The operator gives up scaling down if it cannot reach the scheduler's HTTP port.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: dask-operator }
      ports: [{ port: 8787 }]
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskrp
spec:
  scheduler:
    spec:
      <<: &pod
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext:
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          fsGroup: 1000
          fsGroupChangePolicy: OnRootMismatch
          seccompProfile: { type: RuntimeDefault }
        volumes:
          - name: tls
            secret: { secretName: daskrp-tls, defaultMode: 288 } # 440 in octal
          - name: data
            persistentVolumeClaim: { claimName: daskrp-data }
          - name: tmp # where workers spill
            emptyDir: { sizeLimit: 50Gi }
      containers:
        - <<: &container
            image: registry.example.org/daskrp:0.1.0
            securityContext:
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: { drop: [ALL] }
            volumeMounts:
              - { name: tls, mountPath: /tls, readOnly: true }
              - { name: data, mountPath: /data }
              - { name: tmp, mountPath: /tmp }
          name: scheduler
          args: [dask, scheduler, --protocol=tls, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { cpu: "1", memory: 2Gi }
          # The kubelet has no certificate, so probes go to the HTTP port.
          readinessProbe:
            httpGet: { path: /health, port: http-dashboard }
            timeoutSeconds: 10
          livenessProbe:
            httpGet: { path: /health, port: http-dashboard }
            timeoutSeconds: 10
            periodSeconds: 30
            failureThreshold: 10 # a large graph can keep the scheduler busy for minutes
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskrp
        dask.org/component: scheduler
      ports: # the operator looks for these names
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
  worker:
    replicas: 2
    spec:
      <<: *pod
      containers:
        - <<: *container
          name: worker
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=2
            - --memory-limit=0.9 # of the pod's limit, so that Dask spills and pauses before the kernel kills
            - --dashboard-address=0.0.0.0:8788
            - --no-dashboard
          env:
            - name: DASK_SCHEDULER_ADDRESS # the operator's own starts with tcp://
              value: tls://daskrp-scheduler:8786
          ports:
            - { name: http-health, containerPort: 8788, protocol: TCP }
          resources:
            requests: { cpu: "2", memory: 8Gi }
            limits: { cpu: "2", memory: 8Gi }
          # There is no liveness probe: the nanny restarts its worker, which may rightly be busy for long.
          readinessProbe:
            httpGet: { path: /health, port: http-health }
            timeoutSeconds: 10
