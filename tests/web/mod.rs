//! Tests the server's web pages, its logins and GraphQL.

mod browser;
mod directory;
mod graphql;
mod harness;
mod issuers;
mod pages;
mod sessions;
