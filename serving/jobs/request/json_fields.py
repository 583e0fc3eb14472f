"""A JSON document from another system, read forgivingly: names in any case, a scalar for a list, numbers as text."""

import contextlib
import math
import re
from dataclasses import dataclass
from typing import Any

from pathembed.dicom_io.uids import is_uid
from pathembed.net.address import Address
from pathembed.net.errors import UnapprovedStoreError
from pathembed.net.policy import StorePolicy
from pathembed.serving.jobs.errors import InvalidRequestError


def folded(key: str) -> str:
    return re.sub(r"[\s_]", "", key).lower()


@dataclass(frozen=True)
class Field:
    """A place in the document, which names itself when it is wrong."""

    value: Any
    path: str = ""

    def __bool__(self) -> bool:
        return self.value not in (None, "", [], {})

    def wrong(self, problem: str) -> InvalidRequestError:
        return InvalidRequestError(self.path or "body", problem)

    def __getitem__(self, names: str | tuple[str, ...]) -> Field:
        if self and not isinstance(self.value, dict):
            raise self.wrong("It must be a JSON object.")
        names, prefix = (names,) if isinstance(names, str) else names, f"{self.path}." * bool(self.path)
        wanted = set(map(folded, names))
        found = [Field(value, prefix + key) for key, value in (self.value or {}).items() if folded(key) in wanted]
        found = [each for each in found if each]
        for other in found[1:]:
            with contextlib.suppress(RecursionError):  # too deep to compare
                if other.value == found[0].value:
                    continue
            raise other.wrong(f"It contradicts {found[0].path}. Give one.")
        return found[0] if found else Field(None, prefix + names[0])

    def items(self, required: bool = False) -> list[Field]:
        if required and not self:
            raise self.wrong("It is required.")
        if isinstance(self.value, list):
            return [Field(each, f"{self.path}[{index}]") for index, each in enumerate(self.value)]
        return [self] if self else []

    def text(
        self, pattern: str = r"[^\x00-\x1f\x7f\ud800-\udfff]{1,256}", form: str = "text of up to 256 characters"
    ) -> str:
        if not self:
            raise self.wrong("It is required.")
        is_text = isinstance(self.value, str | int) and not isinstance(self.value, bool)
        if not is_text or not re.fullmatch(pattern, text := str(self.value).strip()):
            raise self.wrong(f"It must be {form}.")
        return text

    def term(self) -> str:
        return re.sub(r"[\s-]+", "_", self.text().upper())

    def uid(self) -> str:
        if not isinstance(self.value, str) or not is_uid(self.value.strip()):
            raise self.wrong("It must be one DICOM UID, as a string." if self else "It is required.")
        return self.value.strip()

    def number(self, low: float, high: float) -> float:
        try:
            number = math.nan if isinstance(self.value, bool) else float(self.value)
        except TypeError, ValueError, OverflowError:
            number = math.nan
        if not low <= number <= high:
            raise self.wrong(f"It must be a number from {low} to {high}.")
        return number

    def whole(self, low: int, high: int) -> int:
        if not (number := self.number(low, high)).is_integer():
            raise self.wrong("It must be a whole number.")
        return int(number)

    def address(self, policy: StorePolicy) -> Address:
        try:
            address = Address.parse(self.text(r"[^\ud800-\udfff]{1,4096}", "a URL"))
            policy.require_allowed(address)
        except ValueError as error:
            raise self.wrong(f"It is not a usable URL: {error}.") from error
        except UnapprovedStoreError as error:
            raise self.wrong(str(error)) from error
        return address
