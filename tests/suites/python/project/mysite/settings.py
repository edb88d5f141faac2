"""The settings of an app that has not yet met tenantry."""

import os

SECRET_KEY = "for-tests"
ALLOWED_HOSTS = ["*"]
ROOT_URLCONF = "notes.views"
INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.sites", "notes"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
SITE_ID = 1
MEDIA_ROOT = "media"
MEDIA_URL = "/media/"
EMAIL_HOST = "127.0.0.1"
EMAIL_PORT = int(os.environ["EMAIL_PORT"])
DEFAULT_FROM_EMAIL = "app@example.test"
