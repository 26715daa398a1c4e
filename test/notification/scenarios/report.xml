<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Listening reports: for another user, for an unknown bearer, malformed, and good">
  <send retrans="500"><![CDATA[
    MESSAGE sip:mbms@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@example.org>;tag=[pid]
    To: <sip:mbms@example.org>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mcx]
    P-Asserted-Identity: "A responder" <sip:stranger@example.org>, <tel:+15550100>
    Content-Type: multipart/mixed; boundary="b1"
    Content-Length: [len]

    --b1
    Content-Type: application/vnd.3gpp.[mcx]-mbms-usage-info+xml

    <?xml version="1.0" encoding="UTF-8"?>
    <[mcx]-mbms-usage-info xmlns="urn:3gpp:ns:[mcx]MbmsUsage:1.0">
      <mbms-listening-status>
        <mbms-listening-status>listening</mbms-listening-status>
        <general-purpose>true</general-purpose>
        <TMGI>[tmgi]</TMGI>
      </mbms-listening-status>
      <version>1</version>
    </[mcx]-mbms-usage-info>
    --b1
    Content-Type: application/vnd.3gpp.[mcx]-info+xml

    <[mcx]info xmlns="urn:3gpp:ns:[mcx]Info:1.0"><[mcx]-Params>
      <[mcx]-request-uri type="Normal"><[mcx]URI>sip:[service]@example.org</[mcx]URI></[mcx]-request-uri>
    </[mcx]-Params></[mcx]info>
    --b1--
  ]]></send>
  <recv response="403">
    <action>
      <ereg regexp="Warning: 399 .*asserted identity" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    MESSAGE sip:mbms@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@example.org>;tag=[pid]
    To: <sip:mbms@example.org>
    Call-ID: [call_id]
    CSeq: 2 MESSAGE
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mcx]
    P-Asserted-Identity: "A responder" <sip:[service]@example.org>, <tel:+15550100>
    Content-Type: multipart/mixed; boundary="b1"
    Content-Length: [len]

    --b1
    Content-Type: application/vnd.3gpp.[mcx]-mbms-usage-info+xml

    <?xml version="1.0" encoding="UTF-8"?>
    <[mcx]-mbms-usage-info xmlns="urn:3gpp:ns:[mcx]MbmsUsage:1.0">
      <mbms-listening-status>
        <mbms-listening-status>listening</mbms-listening-status>
        <general-purpose>true</general-purpose>
        <TMGI>FFFFFF00F110</TMGI>
      </mbms-listening-status>
      <version>1</version>
    </[mcx]-mbms-usage-info>
    --b1
    Content-Type: application/vnd.3gpp.[mcx]-info+xml

    <[mcx]info xmlns="urn:3gpp:ns:[mcx]Info:1.0"><[mcx]-Params>
      <[mcx]-request-uri type="Normal"><[mcx]URI>sip:[service]@example.org</[mcx]URI></[mcx]-request-uri>
    </[mcx]-Params></[mcx]info>
    --b1--
  ]]></send>
  <recv response="403">
    <action>
      <ereg regexp="not announced" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    MESSAGE sip:mbms@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@example.org>;tag=[pid]
    To: <sip:mbms@example.org>
    Call-ID: [call_id]
    CSeq: 3 MESSAGE
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mcx]
    P-Asserted-Identity: "A responder" <sip:[service]@example.org>, <tel:+15550100>
    Content-Type: multipart/mixed; boundary="b1"
    Content-Length: [len]

    --b1
    Content-Type: application/vnd.3gpp.[mcx]-mbms-usage-info+xml

    <?xml version="1.0" encoding="UTF-8"?>
    <[mcx]-mbms-usage-info xmlns="urn:3gpp:ns:[mcx]MbmsUsage:1.0">
      <unclosed>
      <version>1</version>
    </[mcx]-mbms-usage-info>
    --b1
    Content-Type: application/vnd.3gpp.[mcx]-info+xml

    <[mcx]info xmlns="urn:3gpp:ns:[mcx]Info:1.0"><[mcx]-Params>
      <[mcx]-request-uri type="Normal"><[mcx]URI>sip:[service]@example.org</[mcx]URI></[mcx]-request-uri>
    </[mcx]-Params></[mcx]info>
    --b1--
  ]]></send>
  <recv response="400">
    <action>
      <ereg regexp="not well formed" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    MESSAGE sip:mbms@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@example.org>;tag=[pid]
    To: <sip:mbms@example.org>
    Call-ID: [call_id]
    CSeq: 4 MESSAGE
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mcx]
    P-Asserted-Identity: "A responder" <sip:[service]@example.org>, <tel:+15550100>
    Content-Type: multipart/mixed; boundary="b1"
    Content-Length: [len]

    --b1
    Content-Type: application/vnd.3gpp.[mcx]-mbms-usage-info+xml

    <?xml version="1.0" encoding="UTF-8"?>
    <[mcx]-mbms-usage-info xmlns="urn:3gpp:ns:[mcx]MbmsUsage:1.0">
      <mbms-listening-status>
        <mbms-listening-status>listening</mbms-listening-status>
        <general-purpose>true</general-purpose>
        <TMGI>[tmgi]</TMGI>
      </mbms-listening-status>
      <version>1</version>
    </[mcx]-mbms-usage-info>
    --b1
    Content-Type: application/vnd.3gpp.[mcx]-info+xml

    <[mcx]info xmlns="urn:3gpp:ns:[mcx]Info:1.0"><[mcx]-Params>
      <[mcx]-request-uri type="Normal"><[mcx]URI>sip:[service]@example.org</[mcx]URI></[mcx]-request-uri>
    </[mcx]-Params></[mcx]info>
    --b1--
  ]]></send>
  <recv response="200"/>
  <Reference variables="found"/>
</scenario>
