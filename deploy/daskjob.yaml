# A study under the Dask Kubernetes operator. Set the image and the bucket, then:
#     kubectl create configmap sobol-study --from-file=study.toml --from-file=model.py
#     kubectl create secret generic sobol-s3 --from-env-file=s3.env
#     kubectl apply -f daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: sobol-study
spec:
  job:
    spec:
      # Every attempt resumes from the store, but a mistake in the study would repeat for ever.
      restartPolicy: Never
      containers:
        - name: driver
          image: &image registry.example.org/sobol-dask:latest
          # The operator sets DASK_SCHEDULER_ADDRESS.
          args:
            - sobol-dask
            - run
            - /study/study.toml
            - --store
            - s3://my-bucket/study.zarr
            - --scheduler
            - $(DASK_SCHEDULER_ADDRESS)
            # The operator starts this pod at once, while the scheduler's may wait for a node.
            - --connect-timeout
            - "1800"
          envFrom: &credentials
            - secretRef:
                name: sobol-s3
          volumeMounts: &mounts
            - name: study
              mountPath: /study
              readOnly: true
          resources:
            requests: {cpu: "1", memory: 2Gi}
      volumes: &volumes
        - name: study
          configMap:
            name: sobol-study
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: *image
              # --nthreads is the number of cores that a worker owns: keep it equal to cpu.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, "0"]
              envFrom: *credentials
              volumeMounts: *mounts
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
          volumes: *volumes
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: sobol-study
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
