"""A job's results on their way out: to our own archive, to stores, and to the next Application, each once."""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from pathembed.dicom_io.files import read_instance
from pathembed.net.errors import StoreError
from pathembed.pathology.digest import digest
from pathembed.serving.jobs.archives.connections import Connections
from pathembed.serving.jobs.fhir.results import store_features, store_finding
from pathembed.serving.jobs.pipelines.handovers import Handovers
from pathembed.serving.jobs.pipelines.next_application import onward_request
from pathembed.serving.jobs.queue import Job, JobQueue
from pathembed.serving.jobs.records import Endpoint, SlideTask
from pathembed.serving.results.stored_instances import StoredInstances


class ResultSender:
    def __init__(
        self,
        job: Job,
        queue: JobQueue,
        connections: Connections,
        stored: StoredInstances,
        handovers: Handovers,
        needs_token: bool,
    ) -> None:
        self._job, self._queue, self._connections, self._stored_instances = job, queue, connections, stored
        self._handovers, self._needs_token = handovers, needs_token

    def keep(self, slide: SlideTask) -> None:
        for names in slide.series:
            self._stored_instances.keep([self._job.folder / each for each in names], self._job.number)

    def steps(
        self, index: int, output: Endpoint, slides: Mapping[int, SlideTask]
    ) -> Iterator[tuple[str, Callable[[], None]]]:
        """Each with its place in the ledger. They fail alone: many archives take a Segmentation and no annotations."""
        for number, slide in slides.items():
            is_fhir = output.interface == "FHIR"
            for part in range(1 + len(slide.findings) if is_fhir else len(slide.series)):
                place = f"{index}/{number}" + f".{part}" * bool(part)
                yield place, functools.partial(self._write if is_fhir else self._store, place, slide, part, output)

    def _write(self, place: str, slide: SlideTask, part: int, output: Endpoint) -> None:
        stored, server = self._job.ledger.stored, self._connections.fhir(output)

        def once(name: str, kind: str, make: Callable[[], str]) -> str:
            if f"{place}/{name}" not in stored:
                stored[f"{place}/{name}"] = [kind, make()]
                self._queue.record(self._job)
            return stored[f"{place}/{name}"][1]

        if part:
            store_finding(server, slide, slide.findings[part - 1], self._job.folder, once)
        else:
            store_features(server, slide, self._job.folder, once)

    def _store(self, place: str, slide: SlideTask, part: int, output: Endpoint) -> None:
        stored = self._job.ledger.stored
        for index, name in enumerate(slide.series[part]):
            if f"{place}/{index}" not in stored:
                self._connections.archive(output, for_output=True).store(file := self._job.folder / name)
                stored[f"{place}/{index}"] = _uids(file)
                self._queue.record(self._job)

    def hand_over(self, index: int, slides: list[SlideTask]) -> None:
        job, request = self._job, self._job.request
        assert request
        output, results = request.outputs[index], [_uids(file) for each in slides for file in self._files(each)]
        subject = digest(
            output.uri, sorted(each.target.model_dump_json() for each in slides), request.parameters.model_dump()
        )
        is_repeat = self._handovers.begin(job, index, subject)
        if self._handovers.one(job, index).status_url:
            return
        try:
            status_url = self._connections.application(output).post(
                onward_request(job, index, results, self._needs_token), is_repeat
            )
        except StoreError:
            if self._handovers.one(job, index).code is None:
                raise
            status_url = output.uri  # its reply was lost, but it has called back
        job.ledger.stored |= {f"{index}/{uids[2]}": uids for uids in results}
        self._queue.record(job)
        self._handovers.accept(job, index, status_url)

    def _files(self, slide: SlideTask) -> list[Path]:
        return [self._job.folder / name for names in slide.series for name in names]


def _uids(file: Path) -> list[str]:
    header = read_instance(file)
    return [header.text("StudyInstanceUID"), header.text("SeriesInstanceUID"), header.uid]
