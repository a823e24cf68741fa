# Adds Stanch to an image that has glibc 2.35 or later. Put libstanch.so beside this file, then:
#   docker build --build-arg IMAGE=my-service -t my-service-stanch .
#   docker run --read-only --volume spill:/spill --memory 512m my-service-stanch
# The volume must be one that the image's user may write.
ARG IMAGE
FROM ${IMAGE}
COPY libstanch.so /usr/lib/
ENV LD_PRELOAD=/usr/lib/libstanch.so RUNTIME_MODE=hold RUNTIME_SPILL_DIR=/spill RUNTIME_SPILL_DIR_LIMIT=20G
