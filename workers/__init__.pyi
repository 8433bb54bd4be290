from .runner import resume as resume
from .runner import run as run
from .runner import run_all as run_all
from .submitted.commands import jobs as jobs
from .submitted.commands import logs as logs
from .submitted.commands import stop as stop
from .submitted.commands import submit as submit
