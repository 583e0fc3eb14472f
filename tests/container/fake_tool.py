"""Stands for gcloud, docker or curl, by the name that it is called under, and records each call."""

import json
import os
import subprocess
import sys
from pathlib import Path

tool, words, cloud = Path(sys.argv[0]).name, sys.argv[1:], Path(os.environ["FAKE_CLOUD"])
line, parent = " ".join([tool, *words]), "projects/12/locations/europe-west4"
call = {"words": [tool, *words], "folder": str(Path.cwd()), "input": sys.stdin.read() if tool == "curl" else ""}
with (cloud / "calls").open("a") as calls:
    print(json.dumps(call), file=calls)
endpoints = json.loads((cloud / "endpoints").read_text())


def described(key):
    endpoint = {"name": f"{parent}/endpoints/{key}"} | endpoints[key]
    is_deployed = ":deployModel" in (cloud / "calls").read_text()
    if endpoint.get("dedicatedEndpointEnabled") and (is_deployed or "FAKE_LATE_HOST" not in os.environ):
        endpoint.setdefault("dedicatedEndpointDns", f"{key}.europe-west4-12.prediction.vertexai.goog")
    return endpoint


def create(endpoint):
    (cloud / "endpoints").write_text(json.dumps(endpoints | {"900": endpoint}))


if line.startswith(os.environ.get("FAKE_FAILING", "none")):
    print("the tool's own reason")
    sys.exit(22)
elif line.startswith("gcloud auth print-access-token"):
    print((cloud / "token").read_text())
elif tool == "curl" and "FAKE_API" in os.environ and line.endswith((":deployModel", "/operations/90")):
    # The real curl makes this request, to the test's mock on loopback in place of Google.
    address = os.environ["FAKE_API"] + words[-1].partition("googleapis.com")[2]
    real_curl = [os.environ["FAKE_REAL_CURL"], *words[:-1], address]
    sys.exit(subprocess.run(real_curl, input=call["input"], text=True, check=False).returncode)
elif tool == "curl" and line.endswith(":deployModel"):
    print(json.dumps({"name": f"{parent}/endpoints/900/operations/90"}))
elif tool == "curl" and line.endswith("/operations/90"):
    print(json.dumps({"done": True, "response": {"deployedModel": {"id": "11"}}}))
elif line.startswith("gcloud storage cp"):
    (target := cloud / words[3].removeprefix("gs://")).parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(sys.stdin.buffer.read() if words[2] == "-" else Path(words[2]).read_bytes())
elif line.startswith("gcloud ai endpoints list"):
    print(json.dumps([described(key) for key in endpoints]))
elif line.startswith("gcloud ai endpoints describe"):
    print(json.dumps(described(words[3])))
elif line.startswith("gcloud ai endpoints create"):
    create({"displayName": words[3].removeprefix("--display-name=")})
elif tool == "curl" and line.endswith("/endpoints"):
    create(json.loads(words[words.index("--data-raw") + 1]))
    print(json.dumps({"name": f"{parent}/endpoints/900/operations/78"}))
elif tool == "curl" and line.endswith("/operations/78"):
    print(json.dumps({"done": True, "response": {"name": f"{parent}/endpoints/900"}}))
elif tool == "curl":
    operation = {"name": f"{parent}/models/34/operations/56"}
    if sum("/operations/56" in each for each in (cloud / "calls").read_text().splitlines()) >= 2:
        refusal = os.environ.get("FAKE_REFUSAL")
        outcome = {"error": {"message": refusal}} if refusal else {"response": {"model": f"{parent}/models/34"}}
        operation |= {"done": True} | outcome
    print(json.dumps(operation))
