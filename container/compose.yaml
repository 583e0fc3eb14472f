# pathembed beside an Orthanc archive, for one machine:
#   docker compose --file container/compose.yaml up --build
# Orthanc has no password here, so every port is published on loopback only.
name: pathembed

services:
  pathembed:
    build:
      context: ..
      dockerfile: container/Dockerfile
    ports:
      - "127.0.0.1:8080:8080"
    environment:
      APPROVED_DICOM_STORE_SOURCE_LIST: http://orthanc:8042/dicom-web
      APPROVED_GCS_SOURCE_LIST: "[]"
      PATHEMBED_JOB_HOSTS: orthanc
      # These come from your shell, if it sets them.
      PATHEMBED_MODEL:
      PATHEMBED_TOKEN:
      HF_TOKEN:
    volumes:
      - cache:/cache
      - data:/data
    depends_on:
      - orthanc
    # The server drains for up to 30 s; Docker's default would kill it after 10.
    stop_grace_period: 35s

  orthanc:
    image: orthancteam/orthanc:25.2.0
    ports:
      - "127.0.0.1:8042:8042"
      - "127.0.0.1:4242:4242"
    environment:
      DICOM_WEB_PLUGIN_ENABLED: "true"
      ORTHANC__AUTHENTICATION_ENABLED: "false"
      ORTHANC__REMOTE_ACCESS_ALLOWED: "true"
      ORTHANC__DICOM_MODALITIES: '{"pathembed": ["PATHEMBED", "pathembed", 11112]}'
    volumes:
      - orthanc:/var/lib/orthanc/db

volumes:
  cache:
  data:
  orthanc:
