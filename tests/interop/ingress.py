"""The nginx configuration that ingress-nginx makes of an Ingress.

The controller needs a Kubernetes API server, so this writes the directives that its template
(rootfs/etc/nginx/template/nginx.tmpl) gives for external authentication, for a real nginx to run.
"""

from urllib.parse import urlsplit

import yaml

ANNOTATION = "nginx.ingress.kubernetes.io/"
QUESTION = {
    "Content-Length": "",
    "X-Forwarded-Proto": "",
    "X-Request-ID": "$request_id",
    "X-Original-URL": "$scheme://$http_host$request_uri",
    "X-Original-Method": "$request_method",
    "X-Sent-From": "nginx-ingress-controller",
    "X-Real-IP": "$remote_addr",
    "X-Forwarded-For": "$remote_addr",
    "X-Auth-Request-Redirect": "$request_uri",
}
TO_A_BACKEND = {
    "Host": "$http_host",
    "Upgrade": "$http_upgrade",
    "Connection": "$connection_upgrade",
    "X-Request-ID": "$request_id",
    "X-Real-IP": "$remote_addr",
    "X-Forwarded-For": "$remote_addr",
    "X-Forwarded-Host": "$http_host",
    "X-Forwarded-Port": "$server_port",
    "X-Forwarded-Proto": "$scheme",
    "X-Forwarded-Scheme": "$scheme",
    "X-Scheme": "$scheme",
    "Proxy": "",
}


def set_headers(headers):
    return "".join(f'proxy_set_header {name} "{value}";\n' for name, value in headers.items())


def render(manifests, port, gate_port, app_port):
    """One server, which answers for any name. With `auth-signin`, its destination is not escaped."""
    config_map, app, gate = yaml.safe_load_all(manifests)
    notes = {name.removeprefix(ANNOTATION): text for name, text in app["metadata"]["annotations"].items()}
    assert notes["auth-proxy-set-headers"] == "{namespace}/{name}".format(**config_map["metadata"])
    asked = urlsplit(notes["auth-url"])
    copied = [name.strip() for name in notes["auth-response-headers"].split(",")]
    copies = "".join(
        f"auth_request_set $copy{number} $upstream_http_{name.lower().replace('-', '_')};\n"
        + set_headers({name: f"$copy{number}"})
        for number, name in enumerate(copied)
    )
    sign_in = ""
    if "auth-signin" in notes:
        sign_in = f"error_page 401 {notes['auth-signin'].replace('$escaped_request_uri', '$request_uri')};"
    to_the_gate = f"{set_headers(TO_A_BACKEND)} proxy_pass http://127.0.0.1:{gate_port};"
    paths = gate["spec"]["rules"][0]["http"]["paths"]
    public = "".join(
        f"location {'=' if path['pathType'] == 'Exact' else ''} {path['path']} {{ {to_the_gate} }}"
        for path in paths
    )
    return f"""
    map $http_upgrade $connection_upgrade {{ default upgrade; "" ""; }}
    server {{
        listen 127.0.0.1:{port};
        large_client_header_buffers 4 32k;
        proxy_http_version 1.1;
        proxy_buffer_size {notes["proxy-buffer-size"]};
        proxy_buffers 4 {notes["proxy-buffer-size"]};
        {public}
        location = /_external-auth {{
            internal;
            proxy_pass_request_body off;
            {set_headers(QUESTION | {"Host": asked.hostname})}
            {set_headers(config_map["data"])}
            set $target http://127.0.0.1:{gate_port}{asked.path};
            proxy_pass $target;
        }}
        location / {{
            auth_request /_external-auth;
            {copies}
            {sign_in}
            {set_headers(TO_A_BACKEND)}
            proxy_pass http://127.0.0.1:{app_port};
        }}
    }}
    """
