"""The shape of a reply, for the OpenAPI document and Vertex AI's schemata. Replies are built as plain dicts."""

from pydantic import BaseModel, ConfigDict, Field

from pathembed.model.encoder import ModelInfo


class Shape(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Patch(Shape):
    x_origin: int
    y_origin: int
    width: int
    height: int


class PatchEmbedding(Shape):
    patch_coordinate: Patch
    embedding_vector: list[float] = Field(description="384 values for Path Foundation.")
    instance_uid: str = Field("", description="With multiple_levels: the level that the patch is in.")


class Result(Shape):
    patch_embeddings: list[PatchEmbedding]
    warnings: list[str] = []


class Error(Shape):
    code: str = Field(description="Such as IMAGE_ERROR.")
    description: str = Field(description="The cause, and what to change.")


class Prediction(Shape):
    """A result or an error, in the place of its instance."""

    result: Result | None = None
    error: Error | None = None


class Refusal(Shape):
    error: Error


class PredictReply(Shape):
    predictions: list[Prediction]
    metadata: ModelInfo
    model: str = ""
    modelDisplayName: str = ""
    modelVersionId: str = ""
    deployedModelId: str = ""
