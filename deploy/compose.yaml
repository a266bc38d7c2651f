# A scheduler, workers and a driver that share the study's folder. From the repository's root:
#     STUDY=$PWD/workflows/mass_spring OWNER=$(id -u):$(id -g) \
#         docker compose -f deploy/compose.yaml up --build --exit-code-from driver
x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  user: ${OWNER:-1000:1000}
  working_dir: /study
  environment:
    HOME: /tmp
  volumes:
    - ${STUDY:?Set STUDY to the folder that holds study.toml}:/study

services:
  scheduler:
    <<: *common
    command: [dask, scheduler]
    ports:
      # The dashboard, on the host's loopback. The scheduler's own port is not published.
      - 127.0.0.1:8787:8787

  worker:
    <<: *common
    # --nthreads is the number of cores that a worker owns.
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "0"]
    depends_on: [scheduler]
    deploy:
      replicas: ${WORKERS:-2}

  driver:
    <<: *common
    command: [sobol-dask, run, study.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
