//! Recorded results of crashbed, and their text, JSON, JUnit and HTML forms.
