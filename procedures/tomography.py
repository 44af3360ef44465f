"""Measure every element of the density matrix."""

from typing import Any

from pymeasure.experiment import ListParameter

from qpg_plugin.procedures.new_run import CertifyingRun
from qpg_plugin.request import TOMOGRAPHY_PLANS, Request


class TomographyProcedure(CertifyingRun):
    """What `qpg tomography` does. The parameters are its options."""

    plan = ListParameter("Plan", list(TOMOGRAPHY_PLANS), default="overcomplete")

    def _request(self, source_dimension: int | None, **common: Any) -> Request:
        return super()._request(
            source_dimension, tomography=self.plan, **self._standards(), **common
        )
