"""Where packets go: names, interfaces and MTUs, and following their changes."""
