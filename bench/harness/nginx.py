"""nginx as a tenant router: one `map` from host to id, and the context from templates."""

import resource
from pathlib import Path

from harness.process import Command
from harness.proxy import Proxy
from harness.work import certificate, context, domain_map

LOG_FORMAT = (
    '{"time":"$time_iso8601","request_id":"$id","tenant":"$tenant","client":"$remote_addr",'
    '"method":"$request_method","host":"$host","path":"$uri","status":$status,'
    '"bytes":$body_bytes_sent,"duration":$request_time}'
)


class Nginx(Proxy):
    # nginx cannot remove headers by prefix: it replaces those that it sets, and drops names with underscores.
    also_strips = ["X_Tenant_ID"]

    def configure(self) -> Command:
        work = self.work
        listen = {"http1": "", "tls": "ssl", "http2": "ssl http2"}[work.protocol]
        log = f"{self.access_log} lines buffer=64k flush=1s" if work.access_log else "off"
        headers = {
            **context("${tenant}"),
            "Host": "$host",
            "Connection": "",
            "X-Forwarded-For": "$remote_addr",
            "X-Forwarded-Proto": "$scheme",
            "X-Forwarded-Host": "$host",
            "X-Request-ID": "$id",
        }
        set_headers = "\n".join(f'proxy_set_header {name} "{value}";' for name, value in headers.items())
        tls = f"""
            ssl_certificate {certificate()};
            ssl_certificate_key {certificate()}.key;
            ssl_protocols TLSv1.3;
        """
        # With its default buffers nginx spools a large response to disk, at five times the cost.
        large = "proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;"
        http = f"""
            map_hash_max_size {max(work.tenants, 2048)};
            map_hash_bucket_size 512;
            map $host $tenant {{ include {domain_map(work.tenants, ";")}; }}
            map $http_x_request_id $id {{ "" $request_id; default $http_x_request_id; }}
            log_format lines escape=json '{LOG_FORMAT}';
            access_log {log};
            upstream app {{
                server 127.0.0.1:{self.upstream_port};
                keepalive 512;
                keepalive_requests 1000000000;
            }}
            server {{
                listen 127.0.0.1:{self.port} {listen} backlog=4096;
                {tls if listen else ""}
                if ($tenant = "") {{ return 404; }}
                location / {{
                    proxy_pass http://app;
                    proxy_http_version 1.1;
                    {large if work.path == "/large" else ""}
                    {set_headers}
                    add_header X-Request-ID $id;
                }}
            }}
        """
        return nginx_command(self.folder, http)


def nginx_command(folder: Path, http: str) -> Command:
    """Writes a config for one worker around the body of an `http` block."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    temp_paths = " ".join(
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = folder / "nginx.conf"
    config.write_text(f"""
        daemon off;
        worker_processes 1;
        pid {folder}/nginx.pid;
        events {{ worker_connections {min(files, 16384)}; }}
        http {{
            {temp_paths}
            keepalive_requests 1000000000;
            keepalive_timeout 600s;
            {http}
        }}
    """)
    return ["nginx", "-e", "stderr", "-p", folder, "-c", config]
