"""The Sphinx settings that `_config.yml` cannot express."""

from typing import Any

from sphinx.util.logging import getLogger

from . import measured_data


def configure(app: Any, config: Any) -> None:
    # sphinx-mathjax-offline overrides the plain setting with a renderer that misdraws \top.
    config.mathjax_path = "mathjax/tex-svg-full.js"
    if not measured_data.present():
        config.nb_execution_excludepatterns = [f"*{measured_data.NOTEBOOK}"]
        getLogger(__name__).info(
            f"Using the stored outputs of {measured_data.NOTEBOOK}: {measured_data.ABSENT}"
        )


def setup(app: Any) -> None:
    app.connect("config-inited", configure, priority=900)
