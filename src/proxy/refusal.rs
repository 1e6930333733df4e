//! The one place that turns a refusal or a failure into a response. The cause stays in the log.

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, VARY, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::exchange::Exchange;
use super::rewrite::X_REQUEST_ID;
use crate::gate::Gate;
use crate::policy::Route;
use crate::reason::{Reason, Refusal};
use crate::transport::Body;

pub fn response(refusal: &Refusal, route: &Route, exchange: &Exchange<'_>) -> Response<Body> {
    let status = refusal.reason.status();
    let mut response = problem(status, exchange);
    // RFC 6750 §3.
    let challenge = match status {
        _ if refusal.reason == Reason::MissingToken => r#"Bearer realm="claimgate""#,
        StatusCode::BAD_REQUEST => r#"Bearer realm="claimgate", error="invalid_request""#,
        StatusCode::UNAUTHORIZED => r#"Bearer realm="claimgate", error="invalid_token""#,
        StatusCode::FORBIDDEN => r#"Bearer realm="claimgate", error="insufficient_scope""#,
        _ => {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("5"));
            return response;
        }
    };
    let scopes = &route.require.scopes;
    let with_scopes = (refusal.reason == Reason::InsufficientScope && !scopes.is_empty())
        .then(|| format!(r#"{challenge}, scope="{}""#, scopes.join(" ")));
    response.headers_mut().insert(
        WWW_AUTHENTICATE,
        with_scopes
            .and_then(|text| text.try_into().ok())
            .unwrap_or(HeaderValue::from_static(challenge)),
    );
    response
}

/// RFC 9457, or for gRPC a response of headers alone.
pub fn problem(status: StatusCode, exchange: &Exchange<'_>) -> Response<Body> {
    let title = status.canonical_reason().unwrap_or_default();
    let mut response = Response::new(Body::default());
    if exchange.grpc {
        let code = match status.as_u16() {
            400 | 411 => 3,
            401 => 16,
            403 => 7,
            502 | 503 => 14,
            408 | 504 => 4,
            _ => 12,
        };
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        headers.insert("grpc-status", code.into());
        headers.insert("grpc-message", HeaderValue::from_static(title));
    } else {
        // A request id holds nothing that JSON would escape.
        let body = format!(
            "{{\"type\":\"about:blank\",\"title\":\"{title}\",\"status\":{},\"request_id\":\"{}\"}}\n",
            status.as_str(),
            exchange.id()
        );
        (*response.status_mut(), *response.body_mut()) = (status, Bytes::from(body).into());
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    }
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_REQUEST_ID, exchange.id.clone());
    response
}

/// Without these a script on a listed origin sees a network error, not a 401 that it can act on.
pub fn allow_origin(gate: &Gate, request: &HeaderMap, response: &mut HeaderMap) {
    let Some(origin) = gate.listed_origin(request) else { return };
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    response.insert(
        ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static("WWW-Authenticate, Retry-After, X-Request-Id"),
    );
    response.insert(VARY, HeaderValue::from_static("Origin"));
    if gate.cors.credentials {
        response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
}
