ARG BASE=python:3.11-slim

FROM ${BASE} AS build
COPY . /source
WORKDIR /source
# Wheels in wheels/ take the place of a package index.
RUN if [ -d wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/source/wheels; fi \
 && python3 -m venv --without-pip /opt/rbj \
 && python3 -m pip --python /opt/rbj/bin/python install --no-cache-dir --no-compile \
    --constraint constraints.txt . \
 && find /opt/rbj/lib/*/site-packages/scipy -name tests -prune -exec rm -r {} +

FROM ${BASE}
COPY --from=build /opt/rbj /opt/rbj
ENV PATH=/opt/rbj/bin:$PATH
# To keep the image small, compile only the modules that a run imports.
RUN python -c "import agents.runtime.loop, zmq.auth.thread" \
 && python -c "import launcher.cli.present, launcher.cli.container, launcher.deploy.plan" \
 && install -d -o 10001 -g 10001 /state
USER 10001:10001
CMD ["rbj", "--help"]
