"""What the machine offers: threads, memory, interrupts and a model of costs."""
