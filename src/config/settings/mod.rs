//! The settings as they are written, each beside its default. The doc comments become the JSON Schema.

pub mod api_key;
pub mod client;
pub mod headers;
pub mod outbound;
pub mod provider;
pub mod root;
pub mod route;
pub mod store;
pub mod token_service;
pub mod upstream;
pub mod users;
