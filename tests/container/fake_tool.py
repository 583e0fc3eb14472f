"""Stands for gcloud, docker or curl, by the name that it is called under, and records each call."""

import json
import os
import sys
from pathlib import Path

tool, words, cloud = Path(sys.argv[0]).name, sys.argv[1:], Path(os.environ["FAKE_CLOUD"])
line, parent = " ".join([tool, *words]), "projects/12/locations/europe-west4"
call = {"words": [tool, *words], "folder": str(Path.cwd()), "input": sys.stdin.read() if tool == "curl" else ""}
with (cloud / "calls").open("a") as calls:
    print(json.dumps(call), file=calls)
endpoints = json.loads((cloud / "endpoints").read_text())

if line.startswith(os.environ.get("FAKE_FAILING", "none")):
    print("the tool's own reason")
    sys.exit(22)
elif line.startswith("gcloud auth print-access-token"):
    print("secret-token")
elif line.startswith("gcloud storage cp"):
    (target := cloud / words[3].removeprefix("gs://")).parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(Path(words[2]).read_bytes())
elif line.startswith("gcloud ai endpoints list"):
    print(json.dumps([{"name": f"{parent}/endpoints/{key}", "displayName": name} for key, name in endpoints.items()]))
elif line.startswith("gcloud ai endpoints create"):
    (cloud / "endpoints").write_text(json.dumps(endpoints | {"900": words[3].removeprefix("--display-name=")}))
elif tool == "curl":
    operation = {"name": f"{parent}/models/34/operations/56"}
    if sum("/operations/56" in each for each in (cloud / "calls").read_text().splitlines()) >= 2:
        refusal = os.environ.get("FAKE_REFUSAL")
        outcome = {"error": {"message": refusal}} if refusal else {"response": {"model": f"{parent}/models/34"}}
        operation |= {"done": True} | outcome
    print(json.dumps(operation))
