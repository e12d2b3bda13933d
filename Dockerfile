ARG BASE=debian:12-slim

FROM ${BASE} AS runtime
# Debian keeps only the latest patch of each package, so its versions cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 libgomp1 \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv ca-certificates \
    && rm -rf /var/lib/apt/lists/*
# cpu or cuda, and where PyTorch comes from: see install.sh.
ARG FLAVOUR=cpu
ARG TORCH_WHEELS
# For a site behind a mirror.
ARG PIP_INDEX_URL
ARG PIP_CERT
ARG PIP_FIND_LINKS
COPY . /src
RUN PIP_NO_CACHE_DIR=1 sh /src/install.sh /opt/ulfdmri && sh /src/containers/finish.sh /opt/ulfdmri

FROM runtime
COPY --from=build /opt/ulfdmri /opt/ulfdmri
ENV PATH=/opt/ulfdmri/isolated:$PATH LANG=C.UTF-8
LABEL org.opencontainers.image.title="ulfdmri" org.opencontainers.image.licenses="Apache-2.0"
ENTRYPOINT ["/opt/ulfdmri/isolated/ulfdmri"]
