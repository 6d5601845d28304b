"""How a model and its data were understood."""

from headcount.model.fittable import Fittable
from headcount.workflows.check.description import Description
from headcount.workflows.kinds import serving


def describe_model(model: Fittable) -> Description:
    return serving(model, "check")(model)
