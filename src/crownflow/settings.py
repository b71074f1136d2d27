"""The base of a section of settings. Each package declares its own, and `config` gathers them."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

# YAML and --config turn `off` into False and `2024` into a number.
Switch = Annotated[
    Literal["auto", "on", "off"],
    BeforeValidator(lambda value: {True: "on", False: "off"}[value] if isinstance(value, bool) else value),
]
Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty(cls, values: Any) -> Any:
        """In YAML, a section whose lines are all commented out is null."""
        return {} if values is None else values

    def used_in(self, stage: str) -> dict[str, Any]:
        """Of a learned method's settings, those that a stage reads. A change in the others does not rerun it."""
        fields = type(self).model_fields
        return {name: value for name, value in self if stage in fields[name].json_schema_extra["stages"]}  # type: ignore[index, operator]

    def for_young_stands(self) -> Self:
        """With each setting that is at its default, here and in the sections within, at its value for young trees."""
        changes = {name: value.for_young_stands() for name, value in self if isinstance(value, Section)}
        for name, field in type(self).model_fields.items():
            if (young := young_value(field)) is not None and getattr(self, name) == field.default:
                changes[name] = young
        return self.model_copy(update=changes)


def young_value(field: Any) -> Any:
    return field.json_schema_extra["young"]


def setting(default: Any, description: str, stages: str = "training", *, young: Any = None, **limits: Any) -> Any:
    """`stages` matters for learned methods only: any of fetching, labelling, training and inference.

    `young` takes the place of the default with `stand: young`.
    """
    return Field(default, description=description, json_schema_extra={"stages": stages, "young": young}, **limits)
