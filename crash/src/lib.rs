//! Builds and checks every disk that a power cut could leave.
