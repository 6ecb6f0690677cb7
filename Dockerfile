FROM python:3.13-slim

COPY pyproject.toml README.md /src/
COPY fecstream /src/fecstream
RUN pip install --no-cache-dir /src && useradd --create-home fecstream

USER fecstream
WORKDIR /home/fecstream
# As the user, because numba reads only a cache that it can also write.
RUN python -c "from fecstream.warming import warm_up; warm_up()"
COPY examples examples

CMD ["fecstream", "demo"]
