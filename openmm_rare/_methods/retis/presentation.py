"""How the result of RETIS is shown."""

from openmm_rare._presentation.base import Presentation, rate_rows
from openmm_rare._sampling.interfaces.charts import interface_charts

RETIS_PRESENTATION = Presentation(
    lambda result: rate_rows(result, "activation_energy"), interface_charts, move_table="moves", profile="free_energy"
)
