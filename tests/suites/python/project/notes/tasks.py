"""Tasks that use the tenant's database."""

import os

import tenantry
from mysite.celery import app

from .models import Note


@app.task(default_retry_delay=0.2, max_retries=300)
def write(text, fail=False):
    Note.objects.create(text=text)
    if fail:
        raise ValueError("as asked")
    return {"tenant": tenantry.current().id, "pid": os.getpid()}
