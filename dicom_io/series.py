"""A series of instances whose frames and profiles can be read, wherever it is kept."""

import abc
import contextlib
from collections.abc import Hashable, Iterator, Sequence

from pydicom.dataset import Dataset

from pathembed.dicom_io.api_requirements import Finding, Requirement, pyramid_findings, tag_findings
from pathembed.dicom_io.codecs.frames import Frame
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.level import Level
from pathembed.dicom_io.positions import Positions
from pathembed.net.errors import NetError


class Series(abc.ABC):
    instances: Sequence[Instance]
    key: Hashable  # equal for series that are the same and read with the same rights

    @abc.abstractmethod
    def frames(self, instance: Instance, indices: Sequence[int], uncompressed: bool = False) -> list[Frame]:
        """The frames at these ascending indices, counted from 0: as stored, or decompressed by their keeper."""

    @abc.abstractmethod
    def own_profile(self, instance: Instance) -> bytes | None:
        """The ICC profile stored in this very instance."""

    @abc.abstractmethod
    def positions(self, instance: Instance) -> Positions:
        """For an instance that is not TILED_FULL."""

    @abc.abstractmethod
    def frame_groups(self, instance: Instance) -> list[Dataset]:
        """The per-frame functional groups, which an instance's header leaves out for their size."""

    def profile(self, level: Level) -> bytes | None:
        """A level's ICC profile. Some writers store a pyramid's profile in only one of its levels."""
        if own := self.own_profile(level.first):
            return own
        others = {self.own_profile(each) for each in self._other_levels(level)} - {None}
        if len(others) > 1:
            problem = f"Instance {level.uid} has no ICC profile, and the other levels disagree. Store one in it."
            raise DicomError(str(Finding(Requirement.UNIFORM_ICC_PROFILE, problem)))
        return others.pop() if others else None

    def findings(self, level: Level, fetch_profiles: bool) -> Iterator[Finding]:
        """The requirements that a readable level misses. Profiles reach megabytes, so fetching them is a choice."""
        yield from tag_findings(level.first)
        yield from pyramid_findings(self.instances)
        pyramid = [level.first, *self._other_levels(level)]
        profiles = {each.profile for each in pyramid if isinstance(each.profile, bytes)}
        for each in pyramid if fetch_profiles else ():
            with contextlib.suppress(*([] if each is level.first else [DicomError, NetError])):
                profiles |= {profile} if (profile := self.own_profile(each)) else set()
        if len(profiles) > 1:
            yield Finding(Requirement.UNIFORM_ICC_PROFILE, "The levels of the series have different ICC profiles.")
        if (
            fetch_profiles
            and not profiles
            and level.first.is_whole_slide
            and level.first.number("SamplesPerPixel") == 3
        ):
            yield Finding(Requirement.REQUIRED_TAGS, f"Instance {level.uid} lacks ICCProfile.")

    def _other_levels(self, level: Level) -> list[Instance]:
        if not level.first.is_pyramid_level:
            return []
        return [each for each in self.instances if each.is_pyramid_level and each.uid != level.uid]
