import pytest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, which also takes whatever MLflow logs."""
    import mlflow

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    yield tmp_path
    mlflow.end_run()
