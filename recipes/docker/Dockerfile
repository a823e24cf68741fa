# Adds Stanch to an image that is based on Debian 12. Put the package beside this file, then:
#   docker build --build-arg IMAGE=my-service -t my-service-stanch .
#   docker run --volume /spill my-service-stanch
ARG IMAGE
FROM ${IMAGE}
USER root
COPY stanch_*.deb /tmp/
RUN apt-get update && apt-get install -y --no-install-recommends /tmp/stanch_*.deb && rm -r /tmp/stanch_*.deb /var/lib/apt/lists && install -d -m 1777 /spill
# Name the image's own user again here.
USER nobody
ENV LD_PRELOAD=/usr/lib/libstanch.so RUNTIME_SPILL_DIR=/spill RUNTIME_SPILL_LIMIT=20G
