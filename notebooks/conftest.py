import pytest

from tools import measured_data


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.path.name == measured_data.NOTEBOOK and not measured_data.present():
            item.add_marker(pytest.mark.skip(reason=measured_data.ABSENT))
