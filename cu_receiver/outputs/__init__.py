"""Where results go: messages, files, sockets, metrics and plots."""
