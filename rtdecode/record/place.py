"""What a record says of its place in a study."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from protocols.plans.plan import Group, Role


class StudyPlace(BaseModel):
    """docs/records.md says what each field means."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    plan: str
    participant: str
    visit: str
    visit_number: int = Field(ge=1)
    run: str
    run_number: int | None = Field(ge=1)
    feedback_number: int | None = Field(None, ge=1)
    role: Role
    attempt: int = Field(1, ge=1)
    needed_s: float = 0.0
    group: Group | None = None
    target: str | None = None
    blind: bool = False
    reward: float | None = None
    total_before: float = 0.0
    carried: dict[str, Any] | None = None

    def is_complete(self, n_volumes: int, tr_s: float | None) -> bool:
        """Whether a run of this length got to the end of its task, to within one volume."""
        return n_volumes > 0 and (n_volumes + 1) * (tr_s or 0.0) >= self.needed_s
