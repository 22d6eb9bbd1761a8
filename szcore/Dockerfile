# This is the image for the SzCORE benchmark. Build it from the root of the repository:
# docker build --file szcore/Dockerfile --tag eegjax/eegjax:0.3.0 .
FROM python:3.11-slim

WORKDIR /source
COPY setup.cfg pyproject.toml constraints.txt README.md LICENSE ./
COPY eegjax eegjax
COPY experiments experiments
RUN pip install --no-cache-dir --constraint constraints.txt .

# The user has no home folder, so the caches go elsewhere.
RUN useradd --uid 10001 --no-create-home eegjax
USER eegjax
WORKDIR /tmp
ENV EEGJAX_CACHE=/tmp/eegjax MPLCONFIGDIR=/tmp/matplotlib

# SzCORE sets these two to the names of an EDF file and of its events file.
ENV INPUT="" OUTPUT=""
VOLUME ["/data", "/output"]
CMD eegjax detect pretrained-v3 "/data/$INPUT" --look_ahead --out="/output/$OUTPUT"
