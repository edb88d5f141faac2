"""What the test asks of the package."""

from customers.models import Client, Domain
from django.contrib.auth.models import Group
from django.core.cache import cache
from django.http import Http404, HttpResponse
from django.test import RequestFactory
from django_tenants.middleware.main import TenantMainMiddleware
from django_tenants.utils import schema_context


def sign_up(schema: str, *domains: str) -> None:
    tenant = Client(schema_name=schema, name=schema.title())
    tenant.save(verbosity=0)
    for domain in domains:
        Domain.objects.create(domain=domain, tenant=tenant, is_primary=domain == domains[0])
    if schema != "public":
        with schema_context(schema):
            Group.objects.create(name=f"staff of {schema}")


def resolve(hosts: str) -> None:
    middleware = TenantMainMiddleware(lambda request: HttpResponse(request.tenant.schema_name))
    for host in hosts.split():
        try:
            print(middleware(RequestFactory().get("/", HTTP_HOST=host)).text)
        except Http404:
            print(404)


def cache_key(schema: str) -> None:
    with schema_context(schema):
        print(cache.make_key("key"))
