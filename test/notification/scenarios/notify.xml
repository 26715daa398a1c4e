<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A controlling function notifies: an unknown dialog, the first state, a change, and a stale one">
  <send retrans="500"><![CDATA[
    NOTIFY sip:pf.example.org SIP/2.0
    v: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    f: <sip:cf@example.org>;tag=c1
    t: <sip:pf@example.org>;tag=unknown
    i: [call_id]
    CSeq: 1 NOTIFY
    m: <sip:cf.example.org>
    o: presence
    Subscription-State: active;expires=4294967295
    c: application/pidf+xml
    Content-Length: [len]

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mc="urn:3gpp:ns:[mcx]PresInfo:1.0" entity="sip:fire-1@example.org">
      <mc:additionalData groupCallOngoing="false"/>
    </presence>
  ]]></send>
  <recv response="481"/>
  <send retrans="500"><![CDATA[
    NOTIFY sip:pf.example.org SIP/2.0
    v: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    f: <sip:cf@example.org>;tag=c1
    t: <sip:pf@example.org>;tag=p1
    i: [call_id]
    CSeq: 2 NOTIFY
    m: <sip:cf.example.org>
    o: presence
    Subscription-State: active;expires=4294967295
    c: application/pidf+xml
    Content-Length: [len]

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mc="urn:3gpp:ns:[mcx]PresInfo:1.0" entity="sip:fire-1@example.org">
      <mc:additionalData groupCallOngoing="false"/>
    </presence>
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    NOTIFY sip:pf.example.org SIP/2.0
    v: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    f: <sip:cf@example.org>;tag=c1
    t: <sip:pf@example.org>;tag=p1
    i: [call_id]
    CSeq: 3 NOTIFY
    m: <sip:cf.example.org>
    o: presence
    Subscription-State: active;expires=4294967295
    c: application/pidf+xml
    Content-Length: [len]

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mc="urn:3gpp:ns:[mcx]PresInfo:1.0" entity="sip:fire-1@example.org">
      <mc:groupStatus ModifiedBy="sip:alice@example.org">emergency</mc:groupStatus>
      <mc:additionalData groupCallOngoing="true" groupBroadcastAlias="sip:all-units@example.org"
          groupRegroupAlias="sip:merged-7@example.org"/>
    </presence>
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    NOTIFY sip:pf.example.org SIP/2.0
    v: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    f: <sip:cf@example.org>;tag=c1
    t: <sip:pf@example.org>;tag=p1
    i: [call_id]
    CSeq: 1 NOTIFY
    m: <sip:cf.example.org>
    o: presence
    Subscription-State: active;expires=4294967295
    c: application/pidf+xml
    Content-Length: [len]

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mc="urn:3gpp:ns:[mcx]PresInfo:1.0" entity="sip:fire-1@example.org">
      <mc:additionalData groupCallOngoing="false"/>
    </presence>
  ]]></send>
  <recv response="500"/>
</scenario>
