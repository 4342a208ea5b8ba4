# Build from the root of the checkout: docker build -f deploy/Dockerfile -t rcps-ops:local .
# For extras, add --build-arg EXTRAS=avro,label-studio,msk
ARG BASE=python:3.12-slim
FROM $BASE AS build
ARG EXTRAS=
COPY . /src
RUN python -m venv --without-pip /opt/rcps-ops \
 && python -m pip --python /opt/rcps-ops/bin/python install --no-cache-dir "/src${EXTRAS:+[$EXTRAS]}"

FROM $BASE
# A new volume takes its owner from this directory.
RUN install -d -o 10001 -g 10001 /var/lib/rcps-ops
COPY --from=build /opt/rcps-ops /opt/rcps-ops
# The service scales by processes, so numpy's threads would only compete with each other.
ENV PATH=/opt/rcps-ops/bin:$PATH OMP_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/rcps-ops
EXPOSE 9712
ENTRYPOINT ["rcps-ops"]
CMD ["run", "/etc/rcps-ops/rcps-ops.toml"]
