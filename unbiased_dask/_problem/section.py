"""What every section of a problem file shares."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Each field's description finishes the sentence "give ..." in a refusal."""

    model_config = ConfigDict(extra="forbid", strict=True)
