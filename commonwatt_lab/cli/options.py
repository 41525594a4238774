"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from commonwatt.economics.rules import Dynamics, Game, Incentive, Policy
from commonwatt.errors import located


def _choice(question: str, choices: type[StrEnum]) -> Any:
    names = ", ".join(choices)
    return typer.Option(help=f"{question}: {names}. The default is the first.", metavar="NAME")


GameOption = Annotated[str | None, _choice("What customers maximise", Game)]
IncentiveOption = Annotated[str | None, _choice("The incentive's rule", Incentive)]
DynamicsOption = Annotated[str | None, _choice("How the equilibrium is sought", Dynamics)]
PolicyOption = Annotated[str | None, _choice("What ends a round", Policy)]
DeadlineOption = Annotated[float | None, typer.Option(help="For the deadline policy (100).")]
QuorumOption = Annotated[
    float | None, typer.Option(help="The share of members, for the quorum policy (0.9).")
]
DropAfterOption = Annotated[
    float | None, typer.Option(help="Drop a customer that is silent for this long (10).")
]
MaxDemandOption = Annotated[
    float | None, typer.Option(help="Expel a customer that would settle on more than this.")
]
HostsOption = Annotated[
    int | None, typer.Option(help="So many processes carry the customers, each on its own login.")
]
AggregatorsOption = Annotated[
    int | None, typer.Option(help="So many feeders carry the customers, and report only sums.")
]
BillsOption = Annotated[
    Path | None, typer.Option(help="Also write every bill to this CSV file.", metavar="FILE")
]
QosOption = Annotated[int | None, typer.Option(help="MQTT's quality of service: 0 or 1.")]
TraceOption = Annotated[
    bool, typer.Option("--trace", help="Record every customer's times in every round.")
]
SimulatedOption = Annotated[
    bool, typer.Option("--simulated", help="Use no broker, and run in virtual time.")
]
DashboardPortOption = Annotated[
    int | None,
    typer.Option(min=0, max=65535, help="The dashboard's port (8050 or any free one)."),
]
HOption = Annotated[
    str | None,
    typer.Option("--h", help="Your own incentive rule, such as p(1.1*x).", metavar="EXPR"),
]
LogitNoiseOption = Annotated[
    float | None, typer.Option(help="The noise of the logit dynamic (0.02).")
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")
]
ToleranceOption = Annotated[float | None, typer.Option(help="Relative accuracy to reach (1e-8).")]
MaxRoundsOption = Annotated[int | None, typer.Option(help="Give up after this many (20000).")]
AllowPythonOption = Annotated[
    bool, typer.Option("--allow-python", help="Run Python code that the scenario names.")
]
CaFileOption = Annotated[
    Path | None,
    typer.Option(envvar="COMMONWATT_CA_FILE", help="Trust this authority for mqtts://."),
]
CertFileOption = Annotated[
    Path | None,
    typer.Option(envvar="COMMONWATT_CERT_FILE", help="Show this client certificate for mqtts://."),
]
KeyFileOption = Annotated[
    Path | None,
    typer.Option(envvar="COMMONWATT_KEY_FILE", help="Its key, if that is in a file of its own."),
]
FolderOption = Annotated[
    Path | None,
    typer.Option("--dir", envvar="COMMONWATT_DIR", help="The market's folder, if not the usual."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def given_settings(**options: object) -> dict[str, Any]:
    """The options that were given, checked as the scenario keys of the same names."""
    from commonwatt_lab.scenarios.values import SETTING_CHECKS, as_qos

    settings = {}
    for key, value in options.items():
        if value is not None:
            with located(f"--{key.replace('_', '-')}"):
                if key == "qos":
                    settings["network.qos"] = as_qos(value)
                else:
                    settings[key] = SETTING_CHECKS[key](value)
    return settings
