# Any image with Python 3.11 or later and pip will do.
ARG BASE_IMAGE=python:3.12-slim

FROM $BASE_IMAGE AS build
COPY . /source
# build/wheels exists only beside a stand-in for the base image, whose pip uses no index.
RUN python3 -m venv --without-pip /opt/hushcast \
 && python3 -m pip --python /opt/hushcast/bin/python install --quiet --no-cache-dir --no-compile \
      --find-links /source/build/wheels --constraint /source/constraints.txt /source

FROM $BASE_IMAGE
COPY --from=build /opt/hushcast /opt/hushcast
# Importing compiles just the modules in use, which a read-only container would do at every start.
RUN /opt/hushcast/bin/python -c "import hushcast.cli.compose, cryptography.x509, numpy.random"
ENV PATH=/opt/hushcast/bin:$PATH OPENBLAS_NUM_THREADS=1
USER 65534:65534
ENTRYPOINT ["hushcast"]
