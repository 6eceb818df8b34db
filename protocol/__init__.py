"""What server and client share: messages, datagrams, sealing, repair, tickets and sockets."""
