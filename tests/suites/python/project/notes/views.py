"""Views that touch each kind of tenant data."""

import os

import tenantry
from celery import chord
from django.core import mail
from django.core.cache import cache
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.db import transaction
from django.http import JsonResponse, StreamingHttpResponse
from django.urls import path

from .models import Note
from .tasks import write


def notes(request):
    if text := request.GET.get("add"):
        Note.objects.create(text=text)
    return JsonResponse({"notes": list(Note.objects.values_list("text", flat=True)), "pid": os.getpid()})


async def async_notes(request):
    await Note.objects.acreate(text=request.GET["add"])
    return JsonResponse({"notes": [note.text async for note in Note.objects.all()], "pid": os.getpid()})


def streamed(request):
    return StreamingHttpResponse(f"{note.text}\n" for note in Note.objects.iterator())


@transaction.atomic
def failing(request):
    Note.objects.create(text="rolled back")
    raise ValueError("as asked")


def cached(request):
    if "clear" in request.GET:
        cache.clear()
    if value := request.GET.get("set"):
        cache.set("colour", value)
    return JsonResponse({"colour": cache.get("colour")})


def stored(request):
    name = request.GET["name"]
    if text := request.GET.get("text"):
        name = default_storage.save(name, ContentFile(text))
    with default_storage.open(name) as file:
        return JsonResponse({"text": file.read().decode(), "url": default_storage.url(name)})


def mailed(request):
    return JsonResponse({"sent": mail.send_mail(request.GET["subject"], "", None, ["user@example.test"])})


def queued(request):
    text = request.GET["text"]
    if "canvas" in request.GET:
        job = (write.si(text) | chord([write.si(text), write.si(text)], write.si(text))).delay()
    else:
        job = write.apply_async([text, "fail" in request.GET], queue=request.GET.get("queue"))
    return JsonResponse({"job": job.id})


def recorded(request):
    """What an error tracker would see."""
    return JsonResponse(
        {"request": repr([request.META, getattr(request, "scope", None), tenantry.current()])}
    )


def reporting_errors(view):
    def report(request):
        try:
            return view(request)
        except Exception as error:
            kind = "NoTenantError" if isinstance(error, tenantry.NoTenantError) else type(error).__name__
            return JsonResponse({"error": kind}, status=500)

    return report


VIEWS = [notes, streamed, cached, stored, mailed, queued, recorded]
urlpatterns = [path(view.__name__, reporting_errors(view)) for view in VIEWS]
urlpatterns += [path("async_notes", async_notes), path("failing", failing)]
