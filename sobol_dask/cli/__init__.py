"""The ``sobol-dask`` command.

Modules that define commands import the rest of the package inside their functions, so that
``--help`` answers at once.
"""

import click

from sobol_dask import __version__
from sobol_dask.cli import managing, reading, running
from sobol_dask.cli.messages import PlainErrors


@click.group(cls=PlainErrors, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sobol-dask")
def main() -> None:
    """Sobol indices for expensive simulators whose output is a time series or a field.

    Start with `sobol-dask init`, then `sobol-dask run study.toml`.
    """


for _command in (
    managing.init,
    running.plan,
    running.run,
    reading.status,
    reading.analyze,
    reading.convergence,
    reading.report,
    managing.extend,
    running.replay,
    managing.verify,
    managing.export,
    managing.import_,
):
    main.add_command(_command)
