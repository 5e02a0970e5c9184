//! Subjects, campaigns, shrinking and scenario files of crashbed.
