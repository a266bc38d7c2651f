# One image for the scheduler, the workers and the driver. From the repository's root:
#     docker build -f deploy/Dockerfile -t sobol-dask .
FROM python:3.13-slim

COPY pyproject.toml README.md /source/
COPY sobol_dask /source/sobol_dask
RUN pip install --no-cache-dir "/source[s3]"

# Install your simulator, and the packages that your model imports, here.

RUN useradd --create-home --uid 1000 study
USER 1000
WORKDIR /home/study
CMD ["sobol-dask", "--help"]
