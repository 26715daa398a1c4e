<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A handset takes its first NOTIFY by unicast">
  <recv request="NOTIFY">
    <action>
      <ereg regexp="NOTIFY sip:handset@192.0.2.5 SIP" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="Route: .sip:core.example.org;lr" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="Call-ID: towards-handset" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="From: .sip:pf@example.org.;tag=ours" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="To: .*;tag=theirs" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="CSeq: 12 NOTIFY" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="Event: presence" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="groupCallOngoing=.false" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <Reference variables="found"/>
</scenario>
