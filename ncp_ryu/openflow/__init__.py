"""The only code that knows Ryu: rules to OpenFlow 1.3 messages and back."""
