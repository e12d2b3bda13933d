"""Nipype's batch plugins, made to cancel their jobs and to say why one has no result."""

import shutil
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from nipype.interfaces.base import CommandLine
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import SGELikeBatchManagerBase

from ...algorithms.errors import ProcessingError
from .schedulers import SCHEDULERS

#: How long cancelling waits for a scheduler's command.
_PATIENCE_SECONDS = 20


class _CheckedCommand(CommandLine):
    """A Nipype command line that raises if the command fails, as the batch plugins expect.

    Nipype's own does not. Without this, sbatch's reason to refuse is lost, and a job counts as
    ended if squeue times out.
    """

    def _run_interface(self, runtime: Any, *args: Any, **kwargs: Any) -> Any:
        runtime = super()._run_interface(runtime, *args, **kwargs)
        if runtime.returncode:
            self.raise_exception(runtime)
        return runtime


class BatchPlugin(SGELikeBatchManagerBase):
    """A mixin for Nipype's batch plugins that cancels jobs, and says why one has no result."""

    def __init__(self, name: str, arguments: dict[str, Any]) -> None:
        super().__init__(plugin_args=arguments)
        self._scheduler = SCHEDULERS[name]
        self._queued: set[str] = set()
        self._submitting = threading.Lock()
        self._vanished = ""

    def run(self, *args: Any, **kwargs: Any) -> None:
        """Run a Nipype graph as batch jobs. A job with no result raises `ProcessingError`."""
        try:
            super().run(*args, **kwargs)
        except RuntimeError as error:
            if self._vanished:
                raise ProcessingError(self._vanished) from error
            raise

    def cancel(self) -> str | None:
        """Cancel the unfinished jobs, and submit no more. Returns a warning if that fails."""
        # A job that is just being submitted has no id yet.
        self._submitting.acquire(timeout=_PATIENCE_SECONDS)
        if not self._queued:
            return None
        command = [self._scheduler.cancel, *sorted(self._queued)]
        try:
            subprocess.run(command, check=True, timeout=_PATIENCE_SECONDS)
        except (OSError, subprocess.SubprocessError):
            return f"A job may still be queued, as cancelling it failed. Run: {' '.join(command)}"
        return None

    def _submit_batchtask(self, scriptfile: str, node: Any) -> Any:
        # If the job never started, Nipype would take an earlier run's result for its own.
        shutil.rmtree(node.output_dir(), ignore_errors=True)
        with self._submitting:
            try:
                job = super()._submit_batchtask(scriptfile, node)
            except RuntimeError as error:
                answer = str(error).rpartition("Standard error:")[2].partition("Return code:")[0]
                raise ProcessingError(
                    f"{self._scheduler.submit} refused the job ({' '.join(answer.split())}). "
                    f"Give what it asks for in the plugin file's {self._scheduler.key}."
                ) from error
            self._queued.add(str(job))
        return job

    def _report_crash(self, node: Any, result: Any) -> Any:
        # Nipype's report takes lines, and fails on the text that its own plugins give it.
        lines = "".join(result["traceback"]).splitlines(keepends=True)
        return super()._report_crash(node, result | {"traceback": lines})

    def _get_result(self, taskid: Any) -> Any:
        result = super()._get_result(taskid)
        if result:
            self._queued.discard(str(taskid))
            if result.get("hostname") == "unknown":
                self._vanished = (
                    f"Job {taskid} ended without a result. See its log in "
                    f"{Path(self._pending[taskid]).parents[1] / 'batch'}. Ask for more memory or "
                    f"time in the plugin file's {self._scheduler.key}, and check that the "
                    "cluster's nodes share the work folder."
                )
        return result


def batch_plugin(name: str, arguments: dict[str, Any]) -> BatchPlugin:
    """Build the Nipype plugin of the scheduler ``name``, such as SLURM, for ``Workflow.run``.

    ``arguments`` are its ``plugin_args``. Unlike Nipype's own, it can cancel its jobs, and it
    reports a scheduler's refusal.
    """
    original = getattr(plugins, f"{name}Plugin")
    vars(sys.modules[original.__module__])["CommandLine"] = _CheckedCommand
    return type(original.__name__, (BatchPlugin, original), {})(name, arguments)
