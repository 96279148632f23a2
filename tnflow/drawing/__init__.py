"""Pictures of networks and schedules."""

from tnflow.drawing.diagram import draw_network
from tnflow.network.network import HOOKS

HOOKS["draw"] = draw_network
