//! What a route or provider asks of a verified caller.

use serde_json::{Value, json};

use super::{Expr, Request, path};
use crate::config::{ClaimRef, Report, RequireSettings};
use crate::jose::{Claims, texts};
use crate::reason::{Reason, Refusal, Trace, list};

pub struct Requirement {
    pub scopes: Vec<String>,
    pub(super) groups: Vec<String>,
    claims: Vec<(ClaimRef, Vec<String>)>,
    expr: Option<Expr>,
}

/// What rules may read of a caller.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub principal: &'a str,
    pub provider: &'a str,
    pub subject: &'a str,
    pub user: &'a str,
    pub email: Option<&'a str>,
    pub groups: &'a [String],
    pub scopes: &'a [String],
    pub claims: &'a Claims,
    pub groups_claims: &'a [ClaimRef],
}

impl Requirement {
    pub fn compile(written: &RequireSettings, place: &str, report: &mut Report) -> Self {
        for (claim, _) in written.claims.iter().filter(|(_, values)| values.is_empty()) {
            report.fault(
                &format!("{place}.claims.{}", claim.0),
                "is an empty list, so nothing could pass; add a value",
            );
        }
        let compile = |source| Expr::compile(source, &["claims", "principal", "request"]);
        Self {
            scopes: written.scopes.iter().flatten().map(|scope| scope.0.clone()).collect(),
            groups: written.groups.clone().unwrap_or_default(),
            claims: written.claims.clone().into_iter().collect(),
            expr: written
                .expr
                .as_deref()
                .and_then(|source| report.check(&format!("{place}.expr"), compile(source))),
        }
    }

    pub fn check(
        &self,
        caller: Caller<'_>,
        request: Request<'_>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let mut rule = |holds: bool,
                        reason,
                        step,
                        expected: &dyn Fn() -> String,
                        found: &dyn Fn() -> String| {
            if !holds {
                return Err(Refusal::new(reason, step, expected(), found()));
            }
            trace.pass(step, || (expected(), found()));
            Ok(())
        };
        let with_hint = |refusal, references: &[ClaimRef]| {
            caller.claims.nesting_hint(references).into_iter().fold(refusal, Refusal::hint)
        };

        if !self.scopes.is_empty() {
            let holds = self.scopes.iter().all(|scope| caller.scopes.contains(scope));
            rule(
                holds,
                Reason::InsufficientScope,
                "scopes",
                &|| format!("all of: {}", list(&self.scopes)),
                &|| list(caller.scopes),
            )?;
        }
        if !self.groups.is_empty() {
            let holds = self.groups.iter().any(|group| caller.groups.contains(group));
            rule(holds, Reason::RequirementFailed, "groups", &|| format!("any of: {}", list(&self.groups)), &|| list(caller.groups)).map_err(|refusal| {
                let overage = caller.claims.get("_claim_names").is_some_and(|names| names.get("groups").is_some()) || caller.claims.get("hasgroups").is_some();
                with_hint(refusal, caller.groups_claims)
                    .hint_if(overage, "group overage: the user has too many groups, so Entra left them out; use app roles, or send only the groups assigned to the application")
            })?;
        }
        for (claim, values) in &self.claims {
            let found = || caller.claims.find(claim).into_iter().flat_map(texts);
            let holds = found().any(|value| values.iter().any(|wanted| *wanted == value));
            rule(
                holds,
                Reason::RequirementFailed,
                "claims",
                &|| format!("`{}` with one of: {}", claim.0, list(values)),
                &|| list(found()),
            )
            .map_err(|refusal| with_hint(refusal, std::slice::from_ref(claim)))?;
        }
        if let Some(expr) = &self.expr {
            let path =
                if expr.reads("request", "path") { Some(unambiguous(request.path)?) } else { None };
            let result = expr.evaluate(|name| match name {
                "claims" => Expr::object(&caller.claims.0),
                "principal" => Expr::value(&caller.to_json()),
                _ => Expr::value(&request_json(
                    request,
                    path.as_deref(),
                    expr.reads("request", "headers"),
                )),
            });
            let found = || {
                result.as_ref().map_or_else(|error| format!("an error: {error}"), Value::to_string)
            };
            rule(
                result == Ok(Value::Bool(true)),
                Reason::RequirementFailed,
                "expr",
                &|| format!("true from {}", expr.source),
                &found,
            )?;
        }
        Ok(())
    }
}

/// An expression cannot be asked about every reading, so it only sees paths that have one.
fn unambiguous(sent: &str) -> Result<String, Refusal> {
    path::sole_reading(sent).ok_or_else(|| {
        Refusal::new(
            Reason::AmbiguousPath,
            "expr",
            "a path with one reading, as `request.path` needs",
            sent,
        )
    })
}

impl Caller<'_> {
    pub fn to_json(self) -> Value {
        json!({
            "name": self.principal, "provider": self.provider, "subject": self.subject, "user": self.user,
            "email": self.email, "groups": self.groups, "scopes": self.scopes,
        })
    }
}

fn request_json(request: Request<'_>, path: Option<&str>, with_headers: bool) -> Value {
    let mut headers = serde_json::Map::new();
    // Spellings that an app may take for one header are joined, so that none hides behind another.
    for (name, value) in request.headers.iter().filter(|_| with_headers) {
        let (name, value) = (
            name.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-"),
            String::from_utf8_lossy(value.as_bytes()),
        );
        let joined = headers
            .get(&name)
            .and_then(Value::as_str)
            .map_or(value.to_string(), |earlier| format!("{earlier},{value}"));
        headers.insert(name, joined.into());
    }
    json!({"method": request.method.as_str().to_ascii_uppercase(), "host": path::host_name(request.host), "path": path, "headers": headers})
}
