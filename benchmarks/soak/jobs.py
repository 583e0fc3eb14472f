"""The soak's orchestrators: jobs that complete, are cancelled, lose their token or meet a silent archive."""

import random
import time
import uuid
from collections import Counter
from collections.abc import Callable

import requests

from benchmarks.soak.hospital import Hospital, Order

_LOST_SECONDS = 300  # after the load has ended; until then a job of low priority may rightly wait
_IN_FLIGHT_SECONDS = 2  # an upload that was sent before a cancellation may be read after it


class Orchestrator:
    def __init__(self, number: int, url: str, hospital: Hospital, pacs_port: int) -> None:
        self._random, self._url, self._hospital, self._pacs_port = random.Random(number), url, hospital, pacs_port
        self._cancelled: dict[str, float] = {}
        self.counts, self.longest = Counter[str](), 0.0

    def run(self, deadline: float) -> Counter[str]:
        self._lost_at = deadline + _LOST_SECONDS
        kinds, names = [self._plain, self._cancelled_at_any_time, self._expiring, self._silent], []
        while time.monotonic() < deadline:
            names.append(name := uuid.uuid4().hex)
            self._hospital.orders[name] = Order(224 * self._random.choice([2, 8, 16]))
            try:
                self._random.choices(kinds, [4, 4, 2, 1])[0](name)
            except (requests.RequestException, TimeoutError) as error:
                self.counts[f"FAULT job: {type(error).__name__}"] += 1
        for name, order in ((each, self._hospital.orders[each]) for each in names):
            self.counts["FAULT job's vectors wrong"] += not all((results := order.results()).values())
            self.counts["FAULT job stored twice"] += len(results) > 1
            self.counts["FAULT job stored after its cancellation"] += (
                order.last_upload > self._cancelled.get(name, order.last_upload) + _IN_FLIGHT_SECONDS
            )
        return self.counts

    def _plain(self, name: str) -> None:
        self._submit(name, self._store(name))
        self._expect(name, "jobs completed", 200)

    def _cancelled_at_any_time(self, name: str) -> None:
        self._submit(name, self._store(name))
        time.sleep(self._random.random() * 4)
        self._cancel(name, "jobs cancelled")

    def _expiring(self, name: str) -> None:
        self._hospital.orders[name].token_uses = self._random.randint(0, 2)
        self._submit(name, self._store(name, authType="Bearer", authID="expiring"))
        self._expect(name, "jobs whose token expired, sent again", 401)
        requests.delete(f"{self._url}/inference/{name}", timeout=60).raise_for_status()
        self._plain(name)

    def _silent(self, name: str) -> None:
        pacs = {"aet": "PACS", "hostname": "127.0.0.1", "port": self._pacs_port}
        silent = [{"interface": "DIMSE", "connectionDetails": pacs}, _web(f"{self._hospital.url}/silent")]
        self._submit(name, self._random.choice(silent))
        if self._random.random() < 0.5:
            self._expect(name, "jobs that gave up on a silent archive", 503)
        else:
            time.sleep(self._random.random() * 15)
            self._cancel(name, "jobs cancelled at a silent archive")

    def _store(self, name: str, **login: str) -> dict:
        return _web(f"{self._hospital.url}/unreliable/{name}", **login)

    def _submit(self, name: str, source: dict) -> None:
        side = self._hospital.orders[name].side
        study = {"studyInstanceUid": "1", "series": [{"seriesInstanceUid": f"1.{side}.{side}.1"}]}
        request = {
            "transactionId": name,
            "responseUri": f"{self._hospital.url}/done/{name}",
            "priority": self._random.choice([64, 128, 192]),
            "inputMetadata": {"type": "DICOM_UID", "studies": [study]},
            "inputResources": [source],
            "outputEndpoints": [self._store(name)],
            "parameters": {"all": True},
        }
        requests.post(f"{self._url}/inference", json=request, timeout=60).raise_for_status()

    def _cancel(self, name: str, label: str) -> None:
        if (code := requests.delete(f"{self._url}/inference/{name}", timeout=60).json().get("code")) == 200:
            self.counts["jobs completed" if self._hospital.orders[name].uploads else "FAULT job stored nothing"] += 1
            return
        self._cancelled[name] = time.monotonic()
        self._expect(name, label if code == 499 else f"FAULT cancelling gave {code}", code)

    def _expect(self, name: str, label: str, code: int) -> None:
        order = self._hospital.orders[name]
        began = time.monotonic()
        ended = self._wait_for(lambda: self._status(name).get("code"))
        self._wait_for(lambda: ended in order.call_backs)
        self.longest = max(self.longest, time.monotonic() - began)
        is_right = ended == code and (code != 200 or order.uploads)
        self.counts[label if is_right else f"FAULT job, not {code}: {self._status(name)}"] += 1

    def _status(self, name: str) -> dict:
        return requests.get(f"{self._url}/inference/status/{name}", timeout=60).json()

    def _wait_for(self, condition: Callable[[], object]) -> object:
        while not (result := condition()):
            if time.monotonic() > self._lost_at:
                raise TimeoutError
            time.sleep(0.5)
        return result


def _web(uri: str, **login: str) -> dict:
    return {"interface": "DICOMweb", "connectionDetails": {"uri": uri, **login}}
