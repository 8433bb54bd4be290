from .runner import resume as resume
from .runner import run as run
from .runner import run_all as run_all
from .submission import jobs as jobs
from .submission import logs as logs
from .submission import stop as stop
from .submission import submit as submit
