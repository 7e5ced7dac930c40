FROM python:3.13-slim

WORKDIR /src
COPY requirements.txt ./
RUN pip install --no-cache-dir -r requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY streamsched streamsched
RUN pip install --no-cache-dir --no-deps . \
    && useradd --uid 10001 --no-create-home streamsched \
    && install -d -o streamsched -g streamsched /data

USER 10001
WORKDIR /data
VOLUME /data
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8080/readyz', timeout=3)"]
ENTRYPOINT ["streamsched"]
CMD ["serve", "--data", "/data"]
