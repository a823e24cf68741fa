# The image of pod.yaml's init container. Put libstanch.so and stanch beside this file, then: docker build -t stanch .
ARG IMAGE=busybox
FROM ${IMAGE}
COPY libstanch.so stanch /opt/
