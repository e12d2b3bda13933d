ARG BASE=debian:12-slim

# Empty, unless --build-context wheels=FOLDER or torch=FOLDER stands in for one.
FROM scratch AS wheels
FROM scratch AS torch

FROM ${BASE} AS runtime
# Debian keeps only the latest patch of each package, so its versions cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 libgomp1 \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv ca-certificates binutils \
    && rm -rf /var/lib/apt/lists/*
# cpu or cuda, and where PyTorch comes from: see install.sh.
ARG FLAVOUR=cpu
ARG TORCH_WHEELS
# For a site behind a mirror. An index that needs a password belongs in the secret `pip`.
ARG PIP_INDEX_URL
ARG PIP_CERT
ARG PIP_FIND_LINKS
COPY . /src
RUN --mount=type=bind,from=wheels,target=/mnt/wheels \
    --mount=type=bind,from=torch,target=/mnt/torch \
    --mount=type=secret,id=certificate,target=/mnt/certificate.pem \
    --mount=type=secret,id=pip,target=/mnt/pip.conf \
    sh /src/containers/build.sh /opt/ulfdmri /mnt

FROM runtime
COPY --from=build /opt/ulfdmri /opt/ulfdmri
RUN ln -s /opt/ulfdmri/isolated/* /usr/local/bin/
ENV LANG=C.UTF-8
LABEL org.opencontainers.image.title="ulfdmri" org.opencontainers.image.licenses="Apache-2.0"
ENTRYPOINT ["/opt/ulfdmri/isolated/ulfdmri"]
