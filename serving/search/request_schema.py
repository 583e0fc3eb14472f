"""The body of POST /search, checked."""

from typing import Annotated, Any, Self

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from werkzeug.exceptions import BadRequest

MOST_HITS = 1000


def _as_text(like: Any) -> Any:
    """A hit may be sent back as it came."""
    if not isinstance(like, dict):
        return like
    match {name: value for name, value in like.items() if value is not None}:
        case {"slide": str(slide), "x": x, "y": y}:
            return f"{slide}:{x},{y}"
        case {"slide": str(slide), "name": str(tile)}:
            return f"{slide}:{tile}"
        case {"slide": str(slide), "x_um": x, "y_um": y}:
            return f"{slide}:{x},{y}um"
        case {"slide": str(slide), "row": row}:
            return f"{slide}:#{row}"
    raise ValueError('Input should be "NAME:X,Y", or an object with slide, x and y')


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a whole number")
    return value


class SearchRequest(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    like: Annotated[str | None, BeforeValidator(_as_text)] = None
    image: str | None = None
    top: Annotated[int, Field(ge=1, le=MOST_HITS), BeforeValidator(_not_boolean)] = 10
    other_slides: bool = Field(False, validation_alias=AliasChoices("otherSlides", "other_slides"))

    @model_validator(mode="after")
    def _has_one_query(self) -> Self:
        if (self.like is None) == (self.image is None):
            raise ValueError("Give one query: either like or image")
        if self.image and self.other_slides:
            raise ValueError("otherSlides leaves out the slide of like, and an image has none. Leave it out")
        return self


def parse_request(body: Any) -> SearchRequest:
    if not isinstance(body, dict):
        raise BadRequest('The body must be a JSON object, such as {"like": "NAME:X,Y"}.')
    try:  # generated clients write null or "" for a field that they leave out
        return SearchRequest.model_validate({name: value for name, value in body.items() if value not in (None, "")})
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        problem = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            problem = "There is no such field. There are like, image, top and otherSlides"
        raise BadRequest(f"{first['loc'][0]}: {problem}." if first["loc"] else f"{problem}.") from None
